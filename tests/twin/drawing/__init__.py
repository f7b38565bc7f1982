"""From a seed to a case: awkward data, a model of it, a source that holds it, and a way to call talglm."""
