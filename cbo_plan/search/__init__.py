"""What every strategy stands on: the budget, the scoring of batches, and runs of an optimizer."""
