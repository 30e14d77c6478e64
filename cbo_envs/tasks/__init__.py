"""The built-in tasks. Each is one module or one folder here, and holds a `LISTING`."""

# A line here gives a task to `make_problem`, Gymnasium and the command line, which list them in this order.
MODULES = (
    "tunnel",
    "cartpole",
    "g1",
    "g1_walk",
    "humanoid_walk",
    "walker_run",
    "ant_goal",
    "hopper_goal",
    "cheetah_flip",
    "push_t",
    "arm_lift",
    "go1_trot",
    "go1_jump",
    "unitree_g1_walk",
    "panda_pick",
    "leap_cube",
)
