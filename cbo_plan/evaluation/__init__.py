"""The one judge of what executes: a controller on perturbed plants."""
