"""The parts of marginal effects: what is changed, and the exact derivatives with respect to it."""
