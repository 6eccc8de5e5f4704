<robot name="robot">
<link name="trunk"><inertial><origin xyz="0 0 0"/><mass value="6"/><inertia ixx="0.06" iyy="0.06" izz="0.06" ixy="0" ixz="0" iyz="0"/></inertial><collision><origin xyz="0 0 0" rpy="0 0 1.57079633"/><geometry><box size="0.36 0.1 0.07"/></geometry></collision></link>
<link name="fl_hip"><inertial><origin xyz="0 0 0"/><mass value="0.3"/><inertia ixx="0.0012" iyy="0.0012" izz="0.0012" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="fl_thigh"><inertial><origin xyz="0 0 -0.07"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="fl_shin"><inertial><origin xyz="0 0 -0.11"/><mass value="0.25"/><inertia ixx="0.001" iyy="0.001" izz="0.001" ixy="0" ixz="0" iyz="0"/></inertial><collision><origin xyz="0 0 -0.22" rpy="0 0 0"/><geometry><sphere radius="0.025"/></geometry></collision></link>
<joint name="fl_roll" type="revolute"><parent link="trunk"/><child link="fl_hip"/><origin xyz="-0.07 0.21 0" rpy="0 0 1.57079633"/><axis xyz="1 0 0"/><limit effort="25" velocity="4" lower="-0.8" upper="0.8"/></joint>
<joint name="fl_pitch" type="revolute"><parent link="fl_hip"/><child link="fl_thigh"/><origin xyz="0 0.06 0" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="25" velocity="4" lower="-2.2" upper="2.2"/></joint>
<joint name="fl_knee" type="revolute"><parent link="fl_thigh"/><child link="fl_shin"/><origin xyz="0 0 -0.22" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="25" velocity="4" lower="-2.7" upper="-0.2"/></joint>
<link name="fr_hip"><inertial><origin xyz="0 0 0"/><mass value="0.3"/><inertia ixx="0.0012" iyy="0.0012" izz="0.0012" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="fr_thigh"><inertial><origin xyz="0 0 -0.07"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="fr_shin"><inertial><origin xyz="0 0 -0.11"/><mass value="0.25"/><inertia ixx="0.001" iyy="0.001" izz="0.001" ixy="0" ixz="0" iyz="0"/></inertial><collision><origin xyz="0 0 -0.22" rpy="0 0 0"/><geometry><sphere radius="0.025"/></geometry></collision></link>
<joint name="fr_roll" type="revolute"><parent link="trunk"/><child link="fr_hip"/><origin xyz="0.07 0.21 0" rpy="0 0 1.57079633"/><axis xyz="1 0 0"/><limit effort="25" velocity="4" lower="-0.8" upper="0.8"/></joint>
<joint name="fr_pitch" type="revolute"><parent link="fr_hip"/><child link="fr_thigh"/><origin xyz="0 -0.06 0" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="25" velocity="4" lower="-2.2" upper="2.2"/></joint>
<joint name="fr_knee" type="revolute"><parent link="fr_thigh"/><child link="fr_shin"/><origin xyz="0 0 -0.22" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="25" velocity="4" lower="-2.7" upper="-0.2"/></joint>
<link name="hl_hip"><inertial><origin xyz="0 0 0"/><mass value="0.3"/><inertia ixx="0.0012" iyy="0.0012" izz="0.0012" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="hl_thigh"><inertial><origin xyz="0 0 -0.07"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="hl_shin"><inertial><origin xyz="0 0 -0.11"/><mass value="0.25"/><inertia ixx="0.001" iyy="0.001" izz="0.001" ixy="0" ixz="0" iyz="0"/></inertial><collision><origin xyz="0 0 -0.22" rpy="0 0 0"/><geometry><sphere radius="0.025"/></geometry></collision></link>
<joint name="hl_roll" type="revolute"><parent link="trunk"/><child link="hl_hip"/><origin xyz="-0.07 -0.21 0" rpy="0 0 1.57079633"/><axis xyz="1 0 0"/><limit effort="25" velocity="4" lower="-0.8" upper="0.8"/></joint>
<joint name="hl_pitch" type="revolute"><parent link="hl_hip"/><child link="hl_thigh"/><origin xyz="0 0.06 0" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="25" velocity="4" lower="-2.2" upper="2.2"/></joint>
<joint name="hl_knee" type="revolute"><parent link="hl_thigh"/><child link="hl_shin"/><origin xyz="0 0 -0.22" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="25" velocity="4" lower="-2.7" upper="-0.2"/></joint>
<link name="hr_hip"><inertial><origin xyz="0 0 0"/><mass value="0.3"/><inertia ixx="0.0012" iyy="0.0012" izz="0.0012" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="hr_thigh"><inertial><origin xyz="0 0 -0.07"/><mass value="0.7"/><inertia ixx="0.0028" iyy="0.0028" izz="0.0028" ixy="0" ixz="0" iyz="0"/></inertial></link>
<link name="hr_shin"><inertial><origin xyz="0 0 -0.11"/><mass value="0.25"/><inertia ixx="0.001" iyy="0.001" izz="0.001" ixy="0" ixz="0" iyz="0"/></inertial><collision><origin xyz="0 0 -0.22" rpy="0 0 0"/><geometry><sphere radius="0.025"/></geometry></collision></link>
<joint name="hr_roll" type="revolute"><parent link="trunk"/><child link="hr_hip"/><origin xyz="0.07 -0.21 0" rpy="0 0 1.57079633"/><axis xyz="1 0 0"/><limit effort="25" velocity="4" lower="-0.8" upper="0.8"/></joint>
<joint name="hr_pitch" type="revolute"><parent link="hr_hip"/><child link="hr_thigh"/><origin xyz="0 -0.06 0" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="25" velocity="4" lower="-2.2" upper="2.2"/></joint>
<joint name="hr_knee" type="revolute"><parent link="hr_thigh"/><child link="hr_shin"/><origin xyz="0 0 -0.22" rpy="0 0 0"/><axis xyz="0 1 0"/><limit effort="25" velocity="4" lower="-2.7" upper="-0.2"/></joint>
<link name="shell"><collision><origin xyz="0 0 0" rpy="0 0 0"/><geometry><box size="0.1 0.2 0.05"/></geometry></collision></link>
<joint name="shell_mount" type="fixed"><parent link="trunk"/><child link="shell"/><origin xyz="0 0 0" rpy="0 0 0"/></joint>
</robot>
