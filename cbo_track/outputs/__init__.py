"""What is made of a tracked motion: a verdict, files and a page."""
