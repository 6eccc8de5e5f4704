"""What a model may use that the twin lacks, or follows only roughly."""

from typing import Any

import mujoco
import numpy as np

from apg_bench.physics import actuation, equalities, pairs, tendons
from apg_bench.physics.integrators import INTEGRATORS
from apg_bench.physics.model import is_disabled

Enable = mujoco.mjtEnableBit


def missing_features(m: Any) -> list[str]:
    """Only MuJoCo itself can step a model that has any of these."""
    on_sites, on_tendons = (m.actuator_trntype == kind for kind in (actuation.SITE, actuation.TENDON))
    is_spatial, is_solid = m.wrap_type[m.tendon_adr] != tendons.JOINT, (m.geom_contype | m.geom_conaffinity) > 0
    touch_sites = m.sensor_objid[m.sensor_type == int(mujoco.mjtSensor.mjSENS_TOUCH)]
    polynomials = [m.jnt_stiffnesspoly, m.dof_dampingpoly, m.actuator_dampingpoly]
    polynomials += [m.tendon_stiffnesspoly, m.tendon_dampingpoly]
    features = {
        "flexible bodies": m.nflex or (m.eq_active0 & (m.eq_type > equalities.TENDON)).any(),
        "signed distance fields": (is_solid & (m.geom_type > pairs.MESH)).any(),
        "plugins that make forces": (m.body_plugin >= 0).any() or (m.actuator_plugin >= 0).any(),
        "slider-crank, adhesion or SO3 actuators": (m.actuator_trntype == actuation.SLIDER_CRANK).any()
        or (m.actuator_trntype > actuation.SITE).any(),
        "actuators with a reference site": (m.actuator_trnid[on_sites, 1] >= 0).any(),
        "muscles, DC motors, PID or user actuators": (m.actuator_dyntype > actuation.FILTER_EXACT).any()
        or (np.maximum(m.actuator_gaintype, m.actuator_biastype) > 1).any(),
        "actuators with a delay or with several controls": m.actuator_delay.any() or m.nu != m.nactuator,
        "tendon actuators' own damping or armature": m.actuator_damping[on_tendons].any()
        or m.actuator_armature[on_tendons].any(),
        "spools, chains or friction on a tendon's wraps": (m.wrap_type > tendons.CYLINDER).any() or m.ncap,
        "tendons that pass through a ring": _has_inside_wrap(m),
        "a spatial tendon's armature": m.tendon_armature[is_spatial].any(),
        "polynomial or plastic springs and dampers": any(each.any() for each in polynomials) or m.nplastic,
        "a touch sensor on a site that is a mesh": (m.site_type[touch_sites] == pairs.MESH).any(),
        "adhesive or moving surfaces": m.geom_adhesion.any() or m.pair_adhesion.any() or m.geom_surfacevel.any(),
    }
    return [name for name, is_there in features.items() if is_there]


def approximations(m: Any) -> list[str]:
    """Where the twin only roughly follows the model, as phrases that follow the model's name."""
    harmless = int(Enable.mjENBL_ENERGY) | int(Enable.mjENBL_FWDINV) | int(Enable.mjENBL_INVDISCRETE)
    enabled = m.opt.enableflags & ~harmless
    bits = Enable.__members__.items()
    flags = [name[7:].lower() for name, bit in bits if name[:7] == "mjENBL_" and enabled & int(bit)]
    integrator = mujoco.mjtIntegrator(m.opt.integrator).name.removeprefix("mjINT_").lower()
    has_ellipsoids = (m.opt.density or m.opt.viscosity) and m.geom_fluid[:, 0].any()
    notes = {
        f"has the integrator {integrator}, for which the twin uses implicitfast": integrator not in INTEGRATORS,
        "has the noslip solver, which the twin leaves out": m.opt.noslip_iterations
        and not is_disabled(m, "CONSTRAINT"),
        f"has the flags {', '.join(flags)}, which the twin ignores": flags,
        "has ellipsoids in a fluid, whose drag the twin integrates explicitly": has_ellipsoids
        and integrator not in ("euler", "rk4"),
    }
    return [note for note, is_there in notes.items() if is_there]


def _has_inside_wrap(m: Any) -> bool:
    """Whether a tendon's side site lies inside the geom that it wraps."""
    mujoco.mj_kinematics(m, data := mujoco.MjData(m))
    wraps = np.isin(m.wrap_type, (tendons.SPHERE, tendons.CYLINDER)) & (m.wrap_prm >= 0)
    geoms, sides = m.wrap_objid[wraps], m.wrap_prm[wraps].round().astype(int)
    return bool((np.linalg.norm(data.site_xpos[sides] - data.geom_xpos[geoms], axis=1) < m.geom_size[geoms, 0]).any())
