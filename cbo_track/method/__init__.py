"""From a clip to a motion: a search by sampling, and a polish with gains on the model as given."""
