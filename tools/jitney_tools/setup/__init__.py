"""Setting up a Pi: finding what is wrong, writing car.toml, installing the service."""
