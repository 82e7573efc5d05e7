"""A domain and a penalty taken together."""
