"""Optimizers used over time: planning, and receding-horizon control."""

from cbo_plan.control.controller import Controller
from cbo_plan.control.episode import Episode, run_episode
from cbo_plan.evaluation.evaluating import evaluate
from cbo_plan.evaluation.report import Report
from cbo_plan.feedback.following import Follower, follow
from cbo_plan.feedback.policy import Policy
from cbo_plan.feedback.stabilizing import stabilize
from cbo_plan.planning import STRATEGIES, Result, plan
from cbo_plan.policies.finding import find_policy
from cbo_plan.search.state import Search
from cbo_plan.several import plan_many

__all__ = [
    "STRATEGIES",
    "Controller",
    "Episode",
    "Follower",
    "Policy",
    "Report",
    "Result",
    "Search",
    "evaluate",
    "find_policy",
    "follow",
    "plan",
    "plan_many",
    "run_episode",
    "stabilize",
]
