<!-- A 12 kg biped with twelve torque motors. It has straight legs and no keyframe, as many real files do. -->
<mujoco model="biped">
  <compiler angle="radian"/>
  <option timestep="0.0025"/>
  <default>
    <geom type="capsule"/>
    <joint axis="0 1 0" armature="0.015" damping="0.1"/>
    <motor ctrlrange="-35 35"/>
  </default>
  <asset>
    <texture name="tiles" type="2d" builtin="checker" width="32" height="32" rgb1="0.9 0.9 0.9" rgb2="0.75 0.75 0.75"/>
    <material name="tiles" texture="tiles" texuniform="true" texrepeat="2 2"/>
  </asset>
  <worldbody>
    <light directional="true" dir="0.3 0.2 -1" castshadow="false"/>
    <geom name="floor" type="plane" size="0 0 1" material="tiles"/>
    <body name="trunk" pos="0 0 0.57">
      <freejoint/>
      <geom fromto="0 0 0.07 0 0 0.2" size="0.085" mass="6.4"/>
      <geom type="sphere" pos="0 0 0.35" size="0.06" mass="0.8"/>
      <body name="left_hip" pos="0 0.08 -0.05">
        <joint name="left_hip_yaw" axis="0 0 1" range="-0.6 0.6"/>
        <geom type="sphere" size="0.035" mass="0.4"/>
        <body name="left_thigh">
          <joint name="left_hip_roll" axis="1 0 0" range="-0.5 0.5"/>
          <joint name="left_hip_pitch" range="-1.6 0.8"/>
          <geom fromto="0 0 -0.03 0 0 -0.22" size="0.035" mass="1.1"/>
          <body name="left_shin" pos="0 0 -0.24">
            <joint name="left_knee" range="0 2.2"/>
            <geom fromto="0 0 0 0 0 -0.19" size="0.026" mass="0.6"/>
            <body name="left_foot" pos="0 0 -0.24">
              <joint name="left_ankle_pitch" range="-1 0.8"/>
              <joint name="left_ankle_roll" axis="1 0 0" range="-0.5 0.5"/>
              <geom type="box" pos="0.015 0 -0.025" size="0.08 0.032 0.012" mass="0.3"/>
            </body>
          </body>
        </body>
      </body>
      <body name="right_hip" pos="0 -0.08 -0.05">
        <joint name="right_hip_yaw" axis="0 0 1" range="-0.6 0.6"/>
        <geom type="sphere" size="0.035" mass="0.4"/>
        <body name="right_thigh">
          <joint name="right_hip_roll" axis="1 0 0" range="-0.5 0.5"/>
          <joint name="right_hip_pitch" range="-1.6 0.8"/>
          <geom fromto="0 0 -0.03 0 0 -0.22" size="0.035" mass="1.1"/>
          <body name="right_shin" pos="0 0 -0.24">
            <joint name="right_knee" range="0 2.2"/>
            <geom fromto="0 0 0 0 0 -0.19" size="0.026" mass="0.6"/>
            <body name="right_foot" pos="0 0 -0.24">
              <joint name="right_ankle_pitch" range="-1 0.8"/>
              <joint name="right_ankle_roll" axis="1 0 0" range="-0.5 0.5"/>
              <geom type="box" pos="0.015 0 -0.025" size="0.08 0.032 0.012" mass="0.3"/>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="left_hip_yaw"/>
    <motor joint="left_hip_roll"/>
    <motor joint="left_hip_pitch"/>
    <motor joint="left_knee"/>
    <motor joint="left_ankle_pitch"/>
    <motor joint="left_ankle_roll"/>
    <motor joint="right_hip_yaw"/>
    <motor joint="right_hip_roll"/>
    <motor joint="right_hip_pitch"/>
    <motor joint="right_knee"/>
    <motor joint="right_ankle_pitch"/>
    <motor joint="right_ankle_roll"/>
  </actuator>
</mujoco>
