"""The robot of a clip: its model, servos for its motors, and a box to carry."""
