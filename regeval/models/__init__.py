"""The appearance model, the model of the matched points' surroundings, and mixtures."""
