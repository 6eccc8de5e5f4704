<mujoco>
  <option timestep="0.004" integrator="implicitfast"/>
  <default><geom type="capsule" size="0.025" contype="0" conaffinity="0"/><joint axis="0 1 0" damping="0.3"/></default>
  <worldbody>
    <body name="upper" pos="0 0 1"><joint name="shoulder"/><geom fromto="0 0 0 0.25 0 0"/><site name="mark" pos="0.1 0 0"/>
      <body name="fore" pos="0.25 0 0"><joint name="elbow"/><geom fromto="0 0 0 0.2 0 0"/></body>
    </body>
  </worldbody>
  <actuator><position joint="shoulder" gear="4" kp="5" kv="0.2"/><motor joint="elbow" forcerange="-6 6"/></actuator>
</mujoco>
