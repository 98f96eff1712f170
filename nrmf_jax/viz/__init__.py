"""Pictures and the viewer.

Each function takes rows by label, Y up and in metres. A `Motion` is drawn as `body` if that fits its skeleton, and as
sticks if not. An array of joint positions, (frames, joints, 3) with NaN where missing, is drawn as dots, which are
joined if there are the human preset's 22. Arrays play at `fps`: by default the first motion's rate, or else 30.
A `Fit` or an `Actor` is drawn with its spread, doubtful frames and samples. A list of any of these is one scene.
`betas` gives the shape of a row by its label.
"""

from nrmf_jax.viz._angles import angle_plot
from nrmf_jax.viz._overlay import overlay, reprojection
from nrmf_jax.viz._page import page
from nrmf_jax.viz._pictures import contact_sheet, gif
from nrmf_jax.viz._scene import Actor
from nrmf_jax.viz._spheres import joint_densities

__all__ = ["Actor", "angle_plot", "contact_sheet", "gif", "joint_densities", "overlay", "page", "reprojection"]
