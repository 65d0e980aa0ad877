"""Several robots on one floor: intents, reservations, negotiation and formation."""
