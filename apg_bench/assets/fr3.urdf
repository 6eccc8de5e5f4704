<?xml version="1.0"?>
<!-- The Franka FR3's kinematics, without meshes or real inertias.
     The figures are from Franka Robotics' franka_description (Apache-2.0). -->
<robot name="fr3">
  <link name="fr3_link0"/>
  <link name="fr3_link1"/>
  <link name="fr3_link2"/>
  <link name="fr3_link3"/>
  <link name="fr3_link4"/>
  <link name="fr3_link5"/>
  <link name="fr3_link6"/>
  <link name="fr3_link7"/>
  <link name="fr3_link8"/>
  <link name="fr3_hand"/>
  <link name="fr3_hand_tcp"/>
  <joint name="fr3_joint1" type="revolute">
    <parent link="fr3_link0"/> <child link="fr3_link1"/>
    <origin xyz="0 0 0.333" rpy="0 0 0"/> <axis xyz="0 0 1"/> <limit lower="-2.7437" upper="2.7437"/>
  </joint>
  <joint name="fr3_joint2" type="revolute">
    <parent link="fr3_link1"/> <child link="fr3_link2"/>
    <origin xyz="0 0 0" rpy="-1.5707963267948966 0 0"/> <axis xyz="0 0 1"/> <limit lower="-1.7837" upper="1.7837"/>
  </joint>
  <joint name="fr3_joint3" type="revolute">
    <parent link="fr3_link2"/> <child link="fr3_link3"/>
    <origin xyz="0 -0.316 0" rpy="1.5707963267948966 0 0"/> <axis xyz="0 0 1"/> <limit lower="-2.9007" upper="2.9007"/>
  </joint>
  <joint name="fr3_joint4" type="revolute">
    <parent link="fr3_link3"/> <child link="fr3_link4"/>
    <origin xyz="0.0825 0 0" rpy="1.5707963267948966 0 0"/> <axis xyz="0 0 1"/> <limit lower="-3.0421" upper="-0.1518"/>
  </joint>
  <joint name="fr3_joint5" type="revolute">
    <parent link="fr3_link4"/> <child link="fr3_link5"/>
    <origin xyz="-0.0825 0.384 0" rpy="-1.5707963267948966 0 0"/> <axis xyz="0 0 1"/> <limit lower="-2.8065" upper="2.8065"/>
  </joint>
  <joint name="fr3_joint6" type="revolute">
    <parent link="fr3_link5"/> <child link="fr3_link6"/>
    <origin xyz="0 0 0" rpy="1.5707963267948966 0 0"/> <axis xyz="0 0 1"/> <limit lower="0.5445" upper="4.5169"/>
  </joint>
  <joint name="fr3_joint7" type="revolute">
    <parent link="fr3_link6"/> <child link="fr3_link7"/>
    <origin xyz="0.088 0 0" rpy="1.5707963267948966 0 0"/> <axis xyz="0 0 1"/> <limit lower="-3.0159" upper="3.0159"/>
  </joint>
  <joint name="fr3_joint8" type="fixed">
    <parent link="fr3_link7"/> <child link="fr3_link8"/> <origin xyz="0 0 0.107" rpy="0 0 0"/>
  </joint>
  <joint name="fr3_hand_joint" type="fixed">
    <parent link="fr3_link8"/> <child link="fr3_hand"/> <origin xyz="0 0 0" rpy="0 0 -0.7853981633974483"/>
  </joint>
  <joint name="fr3_hand_tcp_joint" type="fixed">
    <parent link="fr3_hand"/> <child link="fr3_hand_tcp"/> <origin xyz="0 0 0.1034" rpy="0 0 0"/>
  </joint>
</robot>
