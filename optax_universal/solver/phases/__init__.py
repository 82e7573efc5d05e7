"""The phases of the state machine, and what they share."""
