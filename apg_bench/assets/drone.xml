<!-- A 0.6 kg quadrotor with a thrust for each rotor. A rotor's drag turns the body against its spin. -->
<mujoco model="drone">
  <option timestep="0.005" density="1.2" viscosity="1.8e-5"/>
  <default>
    <motor ctrlrange="0 3.5"/>
    <default class="arm"><geom type="capsule" size="0.008" mass="0.04"/></default>
    <default class="rotor"><geom type="cylinder" size="0.06 0.004" mass="0.04"/></default>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1"/>
    <body name="drone" pos="0 0 1">
      <freejoint/>
      <geom type="box" size="0.05 0.035 0.02" mass="0.36"/>
      <geom class="arm" fromto="0.09 0.09 0 -0.09 -0.09 0"/>
      <geom class="arm" fromto="0.09 -0.09 0 -0.09 0.09 0"/>
      <geom class="rotor" pos="0.09 0.09 0.015"/>
      <geom class="rotor" pos="0.09 -0.09 0.015"/>
      <geom class="rotor" pos="-0.09 -0.09 0.015"/>
      <geom class="rotor" pos="-0.09 0.09 0.015"/>
      <site name="front_left" pos="0.09 0.09 0.015"/>
      <site name="front_right" pos="0.09 -0.09 0.015"/>
      <site name="rear_right" pos="-0.09 -0.09 0.015"/>
      <site name="rear_left" pos="-0.09 0.09 0.015"/>
    </body>
  </worldbody>
  <actuator>
    <motor name="front_left" site="front_left" gear="0 0 1 0 0 0.015"/>
    <motor name="front_right" site="front_right" gear="0 0 1 0 0 -0.015"/>
    <motor name="rear_right" site="rear_right" gear="0 0 1 0 0 0.015"/>
    <motor name="rear_left" site="rear_left" gear="0 0 1 0 0 -0.015"/>
  </actuator>
</mujoco>
