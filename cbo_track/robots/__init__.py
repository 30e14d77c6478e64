"""The robot of a clip: its model, servos for its motors, its place on the floor, and a box to carry."""
