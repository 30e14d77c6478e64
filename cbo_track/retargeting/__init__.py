"""From a person's motion capture to a kinematic motion of a humanoid."""
