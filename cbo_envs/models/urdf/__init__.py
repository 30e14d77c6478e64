"""URDF files as MuJoCo models. MuJoCo parses them; these modules mend what it rejects and add what URDF lacks."""
