# Only Linux has been run, and not on GitHub.
name: Test

on: [push, pull_request]

jobs:
  linux:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: .ci/run

  wheel:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    env:
      MUJOCO_GL: disable
    steps:
      - uses: actions/checkout@v4
        with: { path: checkout }
      - uses: actions/setup-python@v5
        with: { python-version: "3.12" }
      - run: python -m pip install ./checkout pytest hypothesis
      - run: python -m pytest checkout/tests/cbo_sim
      - run: cbo solve hopper-goal --max-evals 1000
      - run: cbo track example --robot unitree_go1 --effort 0.2
      - run: python -c "import gymnasium; gymnasium.make('cbo_envs:cbo/G1Walk-v0').reset(seed=0)"
