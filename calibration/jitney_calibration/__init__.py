"""The car measures itself. Each step gathers samples, and fits them with a pure function."""
