"""What a detector is built from: a sketch, a column sample, a learner and a threshold."""
