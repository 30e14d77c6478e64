"""From a clip to a network that needs only a robot's own sensors, in the file that robots run."""
