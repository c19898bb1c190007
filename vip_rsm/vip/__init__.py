"""VIP's object interface."""
