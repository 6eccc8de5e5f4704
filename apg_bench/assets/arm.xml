<!-- A six-joint arm with a parallel gripper. One servo closes both fingers. -->
<mujoco model="arm">
  <compiler angle="radian"/>
  <option timestep="0.004" integrator="implicitfast"/>
  <default>
    <joint axis="0 1 0" range="-2.8 2.8" armature="0.05" damping="1"/>
    <geom type="capsule" size="0.03" density="700"/>
    <position kp="600" kv="30" forcerange="-40 40" inheritrange="1"/>
    <default class="finger">
      <joint type="slide" range="0 0.04" armature="0.1" damping="5"/>
      <geom type="box" size="0.01 0.005 0.03"/>
    </default>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1"/>
    <body name="turret" pos="0 0 0.07">
      <joint name="waist" axis="0 0 1"/>
      <geom type="cylinder" size="0.06 0.06"/>
      <body name="upper_arm" pos="0 0 0.12">
        <joint name="shoulder" range="-1.7 1.7"/>
        <geom fromto="0 0 0 0 0 0.32" size="0.036"/>
        <body name="forearm" pos="0 0 0.32">
          <joint name="elbow" range="-2.6 2.6"/>
          <geom fromto="0 0 0 0 0 0.17"/>
          <body name="wrist" pos="0 0 0.17">
            <joint name="forearm_roll" axis="0 0 1"/>
            <geom fromto="0 0 0 0 0 0.13" size="0.026"/>
            <body name="flange" pos="0 0 0.13">
              <joint name="wrist_pitch" range="-2 2"/>
              <geom fromto="0 0 0 0 0 0.04" size="0.024"/>
              <body name="hand" pos="0 0 0.08">
                <joint name="wrist_roll" axis="0 0 1"/>
                <geom type="box" size="0.018 0.055 0.014"/>
                <body name="left_finger" pos="0 0.005 0.044" childclass="finger">
                  <joint name="left_finger"/>
                  <geom/>
                </body>
                <body name="right_finger" pos="0 -0.005 0.044" childclass="finger">
                  <joint name="right_finger" axis="0 -1 0"/>
                  <geom/>
                </body>
              </body>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <contact><exclude body1="left_finger" body2="right_finger"/></contact>
  <equality><joint joint1="left_finger" joint2="right_finger" solref="0.01 1"/></equality>
  <actuator>
    <position joint="waist"/>
    <position joint="shoulder"/>
    <position joint="elbow"/>
    <position joint="forearm_roll" kp="150" kv="6"/>
    <position joint="wrist_pitch" kp="150" kv="6"/>
    <position joint="wrist_roll" kp="150" kv="6"/>
    <position name="gripper" joint="left_finger" kp="300" kv="8"/>
  </actuator>
  <keyframe><key name="home" qpos="0 0.3 1.5 0 1.34 0 0.04 0.04" ctrl="0 0.3 1.5 0 1.34 0 0.04"/></keyframe>
</mujoco>
