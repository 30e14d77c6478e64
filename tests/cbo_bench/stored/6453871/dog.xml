<mujoco><compiler angle="radian"/><option timestep="0.005" iterations="5" integrator="implicitfast"/>
    <default><joint axis="0 1 0" armature=".02"/><geom type="capsule" size=".02" conaffinity="0"/></default>
    <worldbody><geom name="floor" type="plane" size="5 5 .1" conaffinity="1"/>
    <body name="trunk" pos="0 0 .45"><freejoint/><geom type="box" size=".25 .1 .04" mass="5"/>
    <geom size=".05" type="sphere" pos=".3 0 0" contype="0" mass="0"/><body name="front_left_thigh" pos="0.2 0.12 0"><joint name="front_left_hip" range="-1 2"/>
        <geom fromto="0 0 0 0 0 -.2"/>
        <body name="front_left_shin" pos="0 0 -.2"><joint name="front_left_knee" range="-2.5 -.2"/>
        <geom fromto="0 0 0 0 0 -.2"/></body></body><body name="front_right_thigh" pos="0.2 -0.12 0"><joint name="front_right_hip" range="-1 2"/>
        <geom fromto="0 0 0 0 0 -.2"/>
        <body name="front_right_shin" pos="0 0 -.2"><joint name="front_right_knee" range="-2.5 -.2"/>
        <geom fromto="0 0 0 0 0 -.2"/></body></body><body name="back_left_thigh" pos="-0.2 0.12 0"><joint name="back_left_hip" range="-1 2"/>
        <geom fromto="0 0 0 0 0 -.2"/>
        <body name="back_left_shin" pos="0 0 -.2"><joint name="back_left_knee" range="-2.5 -.2"/>
        <geom fromto="0 0 0 0 0 -.2"/></body></body><body name="back_right_thigh" pos="-0.2 -0.12 0"><joint name="back_right_hip" range="-1 2"/>
        <geom fromto="0 0 0 0 0 -.2"/>
        <body name="back_right_shin" pos="0 0 -.2"><joint name="back_right_knee" range="-2.5 -.2"/>
        <geom fromto="0 0 0 0 0 -.2"/></body></body></body></worldbody>
    <actuator><motor joint="front_left_hip" ctrlrange="-30 30"/><motor joint="front_left_knee" ctrlrange="-30 30"/><motor joint="front_right_hip" ctrlrange="-30 30"/><motor joint="front_right_knee" ctrlrange="-30 30"/><motor joint="back_left_hip" ctrlrange="-30 30"/><motor joint="back_left_knee" ctrlrange="-30 30"/><motor joint="back_right_hip" ctrlrange="-30 30"/><motor joint="back_right_knee" ctrlrange="-30 30"/></actuator><keyframe><key qpos="0 0 .33 1 0 0 0 0.7 -1.4 0.7 -1.4 0.7 -1.4 0.7 -1.4 "/></keyframe></mujoco>
