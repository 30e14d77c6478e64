"""The largest problems that are accepted. Each is checked before anything of that size is allocated."""

MAX_POPULATION = 1_000_000
MAX_DIMENSION = 1_000_000
MAX_NUMBERS = 100_000_000  # in any one array: a batch, a covariance, a stage's results
MAX_STAGES = 100
MAX_STARTS = 100_000
MAX_DIVERSE_STARTS = 2500  # their pool's distances fill one array
MAX_CHECKPOINT_BYTES = 2**30


class TooLarge(ValueError):
    """Input beyond a limit."""


def at_most(what: str, size: int, limit: int, advice: str = "") -> None:
    if size > limit:
        shown = f"{size:,}" if size < 10**30 else "over 1e30"
        raise TooLarge(f"{what} is {shown}, and the limit is {limit:,}. {advice}".strip())


def check_search(population: int, dimension: int, matrix_rows: int = 0, runs: int = 1) -> None:
    """Check `runs` searches side by side, each with a batch and a square matrix of `matrix_rows` rows."""
    times = f"{runs} runs × " if runs > 1 else ""
    at_most("population", population, MAX_POPULATION)
    at_most(
        f"The size of a batch ({times}population {population:,} × {dimension:,} dimensions)",
        runs * population * dimension,
        MAX_NUMBERS,
    )
    at_most(
        f"The size of this method's matrix ({times}{matrix_rows:,} × {matrix_rows:,})",
        runs * matrix_rows**2,
        MAX_NUMBERS,
        "It grows with the square of the dimension for a full covariance, else of the population.",
    )
