"""From kinematic motion clips to motions that a real robot can do."""

from cbo_track.clips.clip import Clip
from cbo_track.clips.example import example_clip
from cbo_track.clips.loading import load_clip
from cbo_track.learning.judging import PolicyVerdict, judge_policy
from cbo_track.learning.learned import LearnedPolicy
from cbo_track.learning.learning import learn
from cbo_track.learning.onnx_policy import OnnxPolicy, load_onnx
from cbo_track.motion import Motion
from cbo_track.outputs.verdict import Verdict
from cbo_track.robots.box import Box
from cbo_track.robots.robot import Robot
from cbo_track.tracking import track

__all__ = [
    "Box",
    "Clip",
    "LearnedPolicy",
    "Motion",
    "OnnxPolicy",
    "PolicyVerdict",
    "Robot",
    "Verdict",
    "example_clip",
    "judge_policy",
    "learn",
    "load_clip",
    "load_onnx",
    "track",
]
