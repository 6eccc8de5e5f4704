<robot name="robot">
<link name="base"><inertial><origin xyz="0 0 0"/><mass value="3"/><inertia ixx="0.012" iyy="0.012" izz="0.012" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="yaw_link"><inertial><origin xyz="0 0 0.04"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="yaw" type="revolute"><parent link="base"/><child link="yaw_link"/><origin xyz="0 0 0.12" rpy="0 0 0"/><axis xyz="0 0 1"/><limit effort="60" velocity="3" lower="-2.9" upper="2.9"/></joint>
<link name="shoulder_link"><inertial><origin xyz="0 0 0.04"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="shoulder" type="revolute"><parent link="yaw_link"/><child link="shoulder_link"/><origin xyz="0 0 0.08" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="60" velocity="3" lower="-2.9" upper="2.9"/></joint>
<link name="elbow_link"><inertial><origin xyz="0 0 0.04"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="elbow" type="revolute"><parent link="shoulder_link"/><child link="elbow_link"/><origin xyz="0 0 0.35" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="60" velocity="3" lower="-2.9" upper="2.9"/></joint>
<link name="wrist_link"><inertial><origin xyz="0 0 0.04"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="wrist" type="revolute"><parent link="elbow_link"/><child link="wrist_link"/><origin xyz="0 0 0.35" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="60" velocity="3" lower="-2.9" upper="2.9"/></joint>
<link name="twist_link"><inertial><origin xyz="0 0 0.04"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial><collision><origin xyz="0 0 0" rpy="0 0 0"/><geometry><box size="0.03 0.08 0.03"/></geometry></collision></link>
<joint name="twist" type="revolute"><parent link="wrist_link"/><child link="twist_link"/><origin xyz="0 0 0.08" rpy="0 0 0"/><axis xyz="0 0 1"/><limit effort="60" velocity="3" lower="-2.9" upper="2.9"/></joint>
<link name="left_finger"><inertial><origin xyz="0 0 0"/><mass value="0.04"/><inertia ixx="0.00016" iyy="0.00016" izz="0.00016" ixy="0" ixz="0" iyz="0"/></inertial><collision><origin xyz="0 0 0.025" rpy="0 0 0"/><geometry><box size="0.02 0.008 0.05"/></geometry></collision></link>
<joint name="left" type="prismatic"><parent link="twist_link"/><child link="left_finger"/><origin xyz="0 0.0045 0.02" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="20" velocity="30" lower="0" upper="0.03"/></joint>
<link name="right_finger"><inertial><origin xyz="0 0 0"/><mass value="0.04"/><inertia ixx="0.00016" iyy="0.00016" izz="0.00016" ixy="0" ixz="0" iyz="0"/></inertial><collision><origin xyz="0 0 0.025" rpy="0 0 0"/><geometry><box size="0.02 0.008 0.05"/></geometry></collision></link>
<joint name="right" type="prismatic"><parent link="twist_link"/><child link="right_finger"/><origin xyz="0 -0.0045 0.02" rpy="0 0 0"/><axis xyz="0 -1 0"/><limit effort="20" velocity="30" lower="0" upper="0.03"/><mimic joint="left"/></joint>
</robot>
