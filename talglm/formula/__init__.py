"""Text to terms to a frozen, serialisable encoding, and a small expression language that runs no code."""
