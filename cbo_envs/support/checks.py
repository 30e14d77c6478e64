"""The former place of `cbo_common.checks`."""

from cbo_common.checks import *  # noqa: F403
