"""The devices' protocols, spoken through ports."""
