"""What all jobs share: a folder that is theirs alone, its records, and workers."""
