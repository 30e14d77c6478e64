"""What every package needs: checks of arguments, and reading and writing files. None of it is public."""
