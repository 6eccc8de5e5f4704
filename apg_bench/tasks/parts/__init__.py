"""The parts that a task on a robot is composed of. docs/parts.md describes each."""

from apg_bench.tasks.curriculum import Rising, WhereItFails
from apg_bench.tasks.parts.actions import Delay, GaitClock, JointTargets, LastAction, MotorLag
from apg_bench.tasks.parts.base import Drive, Part
from apg_bench.tasks.parts.commands import Target, VelocityCommand
from apg_bench.tasks.parts.ends import Bounds, Falls, Hold
from apg_bench.tasks.parts.events import Gusts, Mass, Pushes
from apg_bench.tasks.parts.free_robot import FreeRobot
from apg_bench.tasks.parts.joint_physics import JointPhysics
from apg_bench.tasks.parts.legs import Legs
from apg_bench.tasks.parts.model import Contacts, Floor, TimeStep
from apg_bench.tasks.parts.rewards import ActionRate, JointLimits, Slip, SpeedLimits, Tilt, Torque
from apg_bench.tasks.parts.sensors import Attitude, Encoders, Imu, TrueState
from apg_bench.tasks.parts.symmetry import Symmetric
