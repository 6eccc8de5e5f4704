# @package _global_
# algo=auto on Gymnasium's five robots, the paper's four tasks, PushTContact and the cart-pole.
hydra:
  sweeper:
    params:
      algo: auto
      env: hopper,half_cheetah,walker2d,ant,humanoid,point_mass_simple,point_mass_navigate,push_t,franka_reach,push_t_contact,cartpole_swingup
      threads: 1
      seed: 315,316
