"""The page that the car serves, and the API behind it."""
