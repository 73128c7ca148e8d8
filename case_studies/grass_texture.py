# %% [markdown]
# # The texture of grass
#
# How many numbers does it take to describe a texture? A conditional autoregression (CAR) gets
# better by adding neighbours. A rational spectrum can add a numerator instead, which gives a
# conditional autoregressive moving average (CARMA). This study compares CAR(1) to CAR(5) with
# CARMA(1,2) and CARMA(2,2) on a 128 by 128 window of scikit-image's `grass` (CC0).

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import skimage.data
from scipy import stats

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

image = skimage.data.grass()[:128, :128]

# %% [markdown]
# ## Data
#
# The inverse correlations of a CAR vanish beyond its neighbourhood, and the correlations of a
# moving average do the same. Here neither table stops short, which suggests a ratio.

# %%
found = pml.spectral.identify(image, taper=0.2, random_seed=1)
print(f"F = {found.interpolation_variance:.3f} ± {found.interpolation_variance_error:.3f}")
found.lags.head(12).round(3)

# %% [markdown]
# ## Models, by likelihood
#
# The window is treated as a torus. That is an approximation, checked below.

# %%
orders = [(1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (1, 2), (2, 2)]
names = [f"CARMA({p},{q})" if q else f"CAR({p})" for p, q in orders]
fits = {name: pml.spectral.fit(image, *order) for name, order in zip(names, orders, strict=True)}
table = pml.spectral.compare_orders(image, orders)
print(table.round({"deviance": 1, "aic": 1, "bic": 1, "statistic": 1}).to_string())

# %% [markdown]
# ## Models, by posterior
#
# The priors are normalised, so each model has a marginal likelihood. The posteriors are nearly
# normal in the sampler's coordinates, and importance sampling from a Student-t fitted to the draws
# estimates it well.


# %%
def texture_model(fit):
    with pm.Model() as model:
        ar, ma = pml.CARMACoefficients("theta", fit.p, fit.q, start=fit)
        mu, sigma = pm.Normal("mu", 128, 50), pm.HalfNormal("sigma", 50)
        grid = pml.Grid(image.shape, boundary="torus")
        pml.CARMA("y", grid, ar=ar, ma=ma, mu=mu, sigma=sigma, observed=image)
    return model


def log_evidence(model, posterior):
    (theta, *_), rng = model.free_RVs, np.random.default_rng(1)
    coefficients = posterior["theta"].values.reshape(-1, posterior.sizes["theta_lag"])
    free = model.rvs_to_transforms[theta].forward(pm.math.constant(coefficients))
    scalars = posterior["mu"].values.ravel(), np.log(posterior["sigma"].values.ravel())
    draws = np.column_stack([free.eval(mode="FAST_COMPILE"), *scalars])
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=10, seed=rng)
    logp = model.compile_logp(mode="FAST_COMPILE")
    points = proposal.rvs(200)
    values = [logp({"theta_free__": v[:-2], "mu": v[-2], "sigma_log__": v[-1]}) for v in points]
    return np.logaddexp.reduce(values - proposal.logpdf(points)) - np.log(len(points))


posteriors, rows = {}, {}
for name in names[-1:] if SMALL else names:
    model = texture_model(fits[name])
    draws = 100 if SMALL else 1000
    # CAR(1) lies against the bound of its valid coefficients, where the steps must be short.
    idata = pml.sample(
        draws, tune=300, chains=2, target_accept=0.95, model=model, random_seed=1, progressbar=False
    )
    posteriors[name] = idata["posterior"]
    summary = az.summary(idata, var_names=["theta", "sigma", "mu"], round_to=4)
    rows[name] = {
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
        "largest R-hat": summary["r_hat"].max(),
        "log evidence": log_evidence(model, posteriors[name]),
    }
comparison = pd.DataFrame.from_dict(rows, orient="index")
comparison["log evidence"] -= comparison["log evidence"].max()
print(comparison.round({"largest R-hat": 3, "log evidence": 1}))

# %% [markdown]
# ## Checks
#
# For CARMA(2,2), the posterior is beside the likelihood fit, and beside a fit that does not join
# the borders of the window.

# %%
best = fits["CARMA(2,2)"]
unwrapped = pml.spectral.fit(image, 2, 2, likelihood="debiased_whittle", taper=0.2)
estimates = best.estimates.assign(
    posterior_mean=summary["mean"].to_numpy(),
    posterior_sd=summary["sd"].to_numpy(),
    debiased_whittle=unwrapped.estimates["estimate"],
)
print(estimates.round(3).to_string())

# %%
shown = {name: fits[name] for name in ("CAR(1)", "CAR(5)", "CARMA(2,2)")}
print({name: round(fit.spectrum.interpolation_variance, 3) for name, fit in shown.items()})
figure = pml.plots.plot_spectra(found, shown)
figure.savefig("grass_spectra.png", bbox_inches="tight")
figure = pml.plots.plot_lag_tables(found, [fits["CAR(5)"], best])
figure.savefig("grass_lag_tables.png", bbox_inches="tight")

# %% [markdown]
# ## Picture
#
# Every simulated texture uses the same random numbers. The last has coefficients drawn from the
# posterior.

# %%
draw, lags = posteriors["CARMA(2,2)"].isel(chain=0, draw=-1), pml.spectral.free_lags(2)
ar, ma = (dict(zip(lags, part, strict=True)) for part in np.split(draw["theta"].values, 2))
spectra = {name: fits[name].spectrum for name in ("CAR(1)", "CAR(2)", "CAR(5)", "CARMA(1,2)")}
spectra["CARMA(2,2), posterior"] = pml.spectral.RationalSpectrum(ar, ma, draw["sigma"].item())
textures = {"grass": image} | {
    name: best.mean + spectrum.simulate(image.shape, boundary="torus", random_seed=1)
    for name, spectrum in spectra.items()
}
figure, axes = plt.subplots(2, 3, figsize=(10, 7), layout="constrained")
for ax, (name, texture) in zip(axes.flat, textures.items(), strict=True):
    ax.imshow(texture, cmap="gray", vmin=0, vmax=255)
    ax.set(title=name, xticks=[], yticks=[])
figure.savefig("grass_textures.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# Eight coefficients, with a mean and a scale. CARMA(2,2) has a deviance 360 below that of CAR(5),
# with four coefficients fewer, and even CARMA(1,2) beats every CAR. The Akaike and Bayesian
# information criteria (AIC, BIC) and the marginal likelihood rank the seven models alike. The gain
# is at high frequencies: the numerator follows two valleys in the spectrum that CAR(5) misses, and
# so matches the inverse correlations.
#
# The posterior of CARMA(2,2) sits on the likelihood fit. Not joining the borders moves no estimate
# by more than about one and a half standard errors.
#
# The simulated textures have the grain and the slant of the grass, and CAR(5) is hard to tell from
# the two CARMA models by eye. None has blades or leaves: a spectrum says nothing of sharp outlines.
# The errors and tests above assume a Gaussian field, and so may be optimistic.
