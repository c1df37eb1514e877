"""The two pursuits, ADMM and ISTA, with their loops and schedules."""
