<robot name="legs">
  <link name="trunk">
    <inertial><mass value="5"/><inertia ixx="0.03" iyy="0.08" izz="0.1" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><box size="0.4 0.2 0.08"/></geometry></collision>
  </link>
  <link name="fl">
    <inertial><origin xyz="0 0 -0.1"/><mass value="0.3"/><inertia ixx="1e-3" iyy="1e-3" izz="1e-4" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><origin xyz="0 0 -0.2"/><geometry><sphere radius="0.03"/></geometry></collision>
  </link>
  <joint name="fl_hip" type="revolute">
    <parent link="trunk"/><child link="fl"/><origin xyz="0.2 0.15 0"/><axis xyz="0 1 0"/>
    <limit lower="-1" upper="1" effort="20" velocity="20"/>
  </joint>
  <link name="fr">
    <inertial><origin xyz="0 0 -0.1"/><mass value="0.3"/><inertia ixx="1e-3" iyy="1e-3" izz="1e-4" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><origin xyz="0 0 -0.2"/><geometry><sphere radius="0.03"/></geometry></collision>
  </link>
  <joint name="fr_hip" type="revolute">
    <parent link="trunk"/><child link="fr"/><origin xyz="0.2 -0.15 0"/><axis xyz="0 1 0"/>
    <limit lower="-1" upper="1" effort="20" velocity="20"/>
  </joint>
  <link name="hl">
    <inertial><origin xyz="0 0 -0.1"/><mass value="0.3"/><inertia ixx="1e-3" iyy="1e-3" izz="1e-4" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><origin xyz="0 0 -0.2"/><geometry><sphere radius="0.03"/></geometry></collision>
  </link>
  <joint name="hl_hip" type="revolute">
    <parent link="trunk"/><child link="hl"/><origin xyz="-0.2 0.15 0"/><axis xyz="0 1 0"/>
    <limit lower="-1" upper="1" effort="20" velocity="20"/>
  </joint>
  <link name="hr">
    <inertial><origin xyz="0 0 -0.1"/><mass value="0.3"/><inertia ixx="1e-3" iyy="1e-3" izz="1e-4" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><origin xyz="0 0 -0.2"/><geometry><sphere radius="0.03"/></geometry></collision>
  </link>
  <joint name="hr_hip" type="revolute">
    <parent link="trunk"/><child link="hr"/><origin xyz="-0.2 -0.15 0"/><axis xyz="0 1 0"/>
    <limit lower="-1" upper="1" effort="20" velocity="20"/>
  </joint>
</robot>
