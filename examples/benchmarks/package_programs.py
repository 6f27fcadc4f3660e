"""Functions built on other people's JAX packages. Each builder imports its package and returns f and a point."""

import jax
import jax.numpy as jnp
import numpy as np


def hierarchical_density():
    """NumPyro: the log density of a model of eight groups, in its hyperparameters."""
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer.util import potential_energy

    rng = np.random.default_rng(0)
    effects, counts, heights = rng.normal(size=8), rng.poisson(4.0, 8), rng.normal(size=8)

    def model():
        centre = numpyro.sample("centre", dist.Normal(0.0, 5.0))
        spread = numpyro.sample("spread", dist.HalfCauchy(2.0))
        shape = numpyro.sample("shape", dist.Gamma(2.0, 0.5))
        with numpyro.plate("groups", 8):
            level = numpyro.sample("level", dist.Normal(centre, spread))
            numpyro.sample("count", dist.NegativeBinomial2(jnp.exp(level), shape), obs=counts)
            numpyro.sample("height", dist.StudentT(shape + 2, level, spread), obs=heights)

    def f(v):
        return potential_energy(model, (), {}, {"centre": v[0], "spread": v[1], "shape": v[2], "level": effects})

    return f, [0.5, 0.1, 0.7]


def transformer_block():
    """Equinox: attention, layer norms and a GELU network, on a sequence that depends on three numbers."""
    import equinox as eqx

    keys, rng = jax.random.split(jax.random.key(0), 2), np.random.default_rng(0)
    attention, norm = eqx.nn.MultiheadAttention(2, 16, key=keys[0]), eqx.nn.LayerNorm(16)
    network = eqx.nn.MLP(16, 16, 32, 1, jax.nn.gelu, key=keys[1])
    tokens, directions = rng.normal(size=(6, 16)), rng.normal(size=(6, 16, 3))

    def f(v):
        x = tokens + directions @ v
        normed = jax.vmap(norm)(x)
        x = x + attention(normed, normed, normed)
        x = x + jax.vmap(network)(jax.vmap(norm)(x))
        return jnp.mean(x**2)

    return f, [0.1, -0.2, 0.3]


def recurrent_network():
    """Flax: a GRU over twelve steps, and a ReLU read-out."""
    import flax.linen as nn

    class Model(nn.Module):
        @nn.compact
        def __call__(self, xs):
            return nn.Dense(1)(nn.relu(nn.Dense(8)(nn.RNN(nn.GRUCell(8, param_dtype=float))(xs)[:, -1])))[0, 0]

    times = np.linspace(0, 3, 12)[None, :, None]
    weights = Model().init(jax.random.key(0), times)
    return lambda v: Model().apply(weights, v[0] * jnp.sin(v[1] * times)), [1.0, 0.8]


def newton_root():
    """Optimistix: a chemical equilibrium by Newton's method, with implicit derivatives."""
    import optimistix as optx

    def residual(y, v):
        return jnp.array([y[0] ** 2 + y[1] - jnp.exp(v[0]), y[0] + v[1] * y[1] ** 3 - 2])

    return lambda v: optx.root_find(residual, optx.Newton(1e-10, 1e-10), jnp.ones(2), v).value, [0.9, 0.7]


def steady_heat():
    """Lineax: the temperature in a rod whose conductivity varies, by a tridiagonal solve."""
    import lineax as lx

    places = np.linspace(0, 1, 21)

    def f(v):
        k = jnp.exp(v[0] * places + v[1] * jnp.sin(3 * places))
        operator = lx.TridiagonalLinearOperator(k[:-1] + k[1:], -k[1:-1], -k[1:-1])
        return lx.linear_solve(operator, jnp.full(20, 0.01)).value[10]

    return f, [0.3, -0.2]


def radial_velocity():
    """jaxoplanet: a star's radial velocity at five times, in its planet's period, eccentricity and periastron."""
    from jaxoplanet.orbits.keplerian import Central, System

    def f(v):
        planet = {"mass": 1e-3, "period": v[0], "eccentricity": v[1], "omega_peri": v[2]}
        return System(Central(mass=1.0, radius=1.0)).add_body(**planet).radial_velocity(np.linspace(0, 9, 5))[0]

    return f, [12.0, 0.3, 0.8]


def robot_arm():
    """jaxlie: the pose at the end of four screw joints."""
    import jaxlie

    def f(angles):
        pose = jaxlie.SE3.identity()
        for screw, angle in zip(np.random.default_rng(0).normal(size=(4, 6)) / 2, angles):
            pose = pose @ jaxlie.SE3.exp(screw * angle)
        return pose.log()

    return f, [0.4, -0.7, 0.9, 0.5]


def _solve(field, solver, end, start, v):
    import diffrax

    controller = diffrax.PIDController(1e-7, 1e-9)
    options = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(diffrax.ODETerm(field), solver, 0.0, end, None, start, v, **options).ys[0]


def predator_and_prey():
    """Diffrax: the Lotka-Volterra equations by Tsit5, with adaptive steps."""
    import diffrax

    def field(t, y, v):
        return jnp.array([v[0] * y[0] - y[0] * y[1], y[0] * y[1] - v[1] * y[1]])

    return lambda v: _solve(field, diffrax.Tsit5(), 3.0, jnp.array([1.0, 0.5]), v), [1.1, 0.9]


def stiff_kinetics():
    """Diffrax: Robertson's reactions by the implicit Kvaerno5."""
    import diffrax

    def field(t, y, v):
        slow, middle, fast = 0.04 * v[0] * y[0], 1e4 * v[1] * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.array([middle - slow, slow - middle - fast, fast])

    return lambda v: _solve(field, diffrax.Kvaerno5(), 1.0, jnp.array([1.0, 0.0, 0.0]), v), [1.0, 1.0]


def gp_likelihood():
    """tinygp: the marginal likelihood of 20 observations, in the log hyperparameters of a Matérn kernel."""
    import tinygp

    times = np.sort(np.random.default_rng(0).uniform(0, 10, 20))

    def f(v):
        kernel = jnp.exp(v[0]) * tinygp.kernels.Matern52(jnp.exp(v[1]))
        return tinygp.GaussianProcess(kernel, times, diag=jnp.exp(v[2])).log_probability(np.sin(times))

    return f, [0.0, 0.5, -2.0]


def training_run():
    """optax: the loss after ten steps of Adam, in the learning rate and the weight decay."""
    import optax

    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(30, 4)), rng.integers(0, 2, 30).astype(float)

    def loss(w):
        return jnp.mean(optax.sigmoid_binary_cross_entropy(features @ w, labels))

    def f(v):
        optimiser, start = optax.adamw(jnp.exp(v[0]), weight_decay=v[1]), jnp.full(4, 0.3)

        def step(state, _):
            updates, moments = optimiser.update(jax.grad(loss)(state[0]), state[1], state[0])
            return (optax.apply_updates(state[0], updates), moments), None

        return loss(jax.lax.scan(step, (start, optimiser.init(start)), length=10)[0][0])

    return f, [-3.0, 0.1]


def convolutional_network():
    """Equinox: two convolutions with SiLU, and a log softmax, on a blend of three images."""
    import equinox as eqx

    keys, images = jax.random.split(jax.random.key(0), 3), np.random.default_rng(0).normal(size=(1, 8, 8, 3))
    first, second = eqx.nn.Conv2d(1, 4, 3, key=keys[0]), eqx.nn.Conv2d(4, 4, 3, key=keys[1])
    head = eqx.nn.Linear(64, 3, key=keys[2])

    def f(v):
        return jax.nn.log_softmax(head(jax.nn.silu(second(jax.nn.silu(first(images @ v)))).ravel()))[0]

    return f, [0.5, -0.3, 0.8]


def mixture_density():
    """NumPyro: the log likelihood of a mixture of two Gaussians, in its weight, separation and scale."""
    import numpyro.distributions as dist

    data = np.random.default_rng(0).normal(size=40)

    def f(v):
        weights = dist.Categorical(logits=jnp.array([0, v[0]]))
        components = dist.Normal(jnp.array([-v[1], v[1]]), jnp.exp(v[2]))
        return dist.MixtureSameFamily(weights, components).log_prob(data).sum()

    return f, [0.2, 0.6, -0.3]


def damped_oscillator_gp():
    """tinygp: the marginal likelihood of 50 observations under a quasiseparable oscillator kernel."""
    import tinygp

    times = np.sort(np.random.default_rng(0).uniform(0, 10, 50))

    def f(v):
        kernel = tinygp.kernels.quasisep.SHO(omega=v[0], quality=v[1])
        return tinygp.GaussianProcess(kernel, times, diag=0.1).log_probability(np.sin(times))

    return f, [1.2, 2.0]


def fitted_decay():
    """Optimistix: a Levenberg-Marquardt fit, in two parameters of its data."""
    import optimistix as optx

    times = np.linspace(0, 2, 15)

    def residuals(p, v):
        return p[0] * jnp.exp(-p[1] * times) - v[0] / (1 + v[1] * times)

    def f(v):
        return optx.least_squares(residuals, optx.LevenbergMarquardt(1e-10, 1e-10), jnp.ones(2), v).value

    return f, [2.0, 0.8]


def interpolated_rotation():
    """jaxlie: a vector turned by the rotation halfway between two others."""
    import jaxlie

    def f(v):
        start, end = jaxlie.SO3.from_rpy_radians(*v), jaxlie.SO3.from_z_radians(1.0)
        return start @ jaxlie.SO3.exp((start.inverse() @ end).log() / 2) @ jnp.ones(3)

    return f, [0.3, -0.4, 0.2]


def van_der_pol():
    """Diffrax: the forced van der Pol oscillator by Dopri5."""
    import diffrax

    def field(t, y, v):
        return jnp.array([y[1], v[0] * (1 - y[0] ** 2) * y[1] - y[0] + v[1] * jnp.cos(t)])

    return lambda v: _solve(field, diffrax.Dopri5(), 5.0, jnp.array([1.0, 0.0]), v), [1.0, 0.5]


TUNED_ON = {
    build.__name__: build
    for build in (
        hierarchical_density,
        gp_likelihood,
        transformer_block,
        recurrent_network,
        training_run,
        newton_root,
        steady_heat,
        radial_velocity,
        robot_arm,
        predator_and_prey,
        stiff_kinetics,
    )
}
HELD_OUT = {
    build.__name__: build
    for build in (
        convolutional_network,
        mixture_density,
        damped_oscillator_gp,
        fitted_decay,
        interpolated_rotation,
        van_der_pol,
    )
}
