"""`cbo track`: one clip or a folder of them, into folders that resume."""
