"""pycma, nevergrad and evosax behind the ask-tell interface. Reach them through `cbo_opt.make`."""
