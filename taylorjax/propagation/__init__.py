"""What a function makes of a Gaussian."""

from taylorjax.propagation.arguments import belief, covariance, covariance_axes
from taylorjax.propagation.gaussians import Belief, Joint, triangularise
from taylorjax.propagation.linearisation import Linearisation, Method
from taylorjax.propagation.pooling import collapse, joint_with_image
from taylorjax.propagation.splitting import Mixture, with_mixture
from taylorjax.propagation.transform import moment_transform

__all__ = [
    "Belief",
    "Joint",
    "Linearisation",
    "Method",
    "Mixture",
    "belief",
    "collapse",
    "covariance",
    "covariance_axes",
    "joint_with_image",
    "moment_transform",
    "triangularise",
    "with_mixture",
]
