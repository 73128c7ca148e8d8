# %% [markdown]
# # How much does a model of the field sharpen a variety trial?
#
# Mercer and Hall grew one wheat on 500 plots, so their yields show the field alone. Adding
# simulated effects of 50 varieties, ten plots each, gives a trial whose truth is known.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import sparse

import pymc_lattice as pml

SMALL = os.environ.get("PML_SMALL") == "1"  # for a quick, rough run

rng = np.random.default_rng(1)
wheat = pml.datasets.mercer_hall_wheat()
variety = rng.permutation(np.arange(wheat.size) % 50).reshape(wheat.shape)
truth = rng.normal(0, 0.4, 50)
truth -= truth.mean()
options = {"draws": 100 if SMALL else 1000, "random_seed": 1, "progressbar": False}


def compare(yields, effects):
    """Errors of the plain variety means and of the model's, as contrasts with the average."""
    draws = effects.to_numpy().reshape(-1, 50)
    draws = draws - draws.mean(axis=1, keepdims=True)
    plain = np.bincount(variety.ravel(), yields.ravel()) / 10 - yields.mean()
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    errors = {"plot means": plain - truth, "model": draws.mean(axis=0) - truth}
    for label, error in errors.items():
        print(f"{label}: root mean square error {np.sqrt(np.mean(error**2)):.3f}")
    print(f"90% intervals hold {np.sum((low < truth) & (truth < high))} of the 50 effects")
    return errors


# %% [markdown]
# ## Fertility
#
# Yield is variety plus fertility plus noise. Fertility is an intrinsic field whose two axes may
# differ in smoothness. The prior on the varieties is wide, so any gain comes from the field.

# %%
yields = wheat + truth[variety]
with pm.Model():
    share = pm.Beta("share", 2, 2)
    fertility = pml.ICAR(
        "fertility",
        pml.Grid(wheat.shape),
        axis_weights=[2 * share, 2 * (1 - share)],
        sigma=pm.HalfNormal("sigma_field", 0.5),
    )
    effect = pm.Normal("effect", 4, 2, shape=50)
    pm.Normal("y", effect[variety] + fertility, pm.HalfNormal("sigma_noise", 0.5), observed=yields)
    fertility_fit = pml.sample(**options)
print(az.summary(fertility_fit, ["share", "sigma_field", "sigma_noise"], round_to=3).to_string())
fertility_errors = compare(yields, fertility_fit["posterior"]["effect"])

# %% [markdown]
# ## The same trial from a formula
#
# Plant breeders more often take a residual that is autoregressive along each axis, with no other
# noise. They report each variety's mean, and the standard error of a difference between two.

# %%
row, col = np.indices(wheat.shape).reshape(2, -1)
plots = {"row": row, "col": col, "variety": variety.ravel(), "yield": yields.ravel()}
formula = "yield ~ C(variety) + ar1(row):ar1(col)"
model = pml.models.regression(formula, plots, family="normal", priors={"noise_sigma": 0})
means = pml.models.marginal_means(pml.sample(model=model, **options), model, "variety")
print(f"Average standard error of a difference: {means.average_sed:.3f}")
fertility_errors["formula"] = compare(yields, means.draws)["model"]

# %% [markdown]
# ## Competition
#
# A strong plot can also take light and water from the two beside it in its row:
# $(I - \rho W) y = \text{variety} + \text{noise}$ with $\rho < 0$, which is a simultaneous
# autoregression (SAR) in lag form. This trial is simulated with $\rho = -0.3$, and with the wheat's
# deviations, shuffled, as its noise. What a breeder wants is each variety's effect without the
# competition.

# %%
in_rows = sparse.kron(sparse.eye_array(20), pml.Grid(25).adjacency, format="csc")
unhindered = truth[variety].ravel() + rng.permutation(wheat.ravel() - wheat.mean())
competed = sparse.linalg.spsolve(sparse.eye_array(500) + 0.3 * in_rows, unhindered)
with pm.Model():
    rho, sigma = pm.Uniform("rho", -0.5, 0.5), pm.HalfNormal("sigma")
    mu = pm.Normal("effect", 0, 2, shape=50)[variety.ravel()]
    pml.SAR("y", in_rows, rho, "lag", standardize=False, mu=mu, sigma=sigma, observed=competed)
    competition_fit = pml.sample(**options)
print(az.summary(competition_fit, ["rho", "sigma"], round_to=3).to_string())
competition_errors = compare(competed, competition_fit["posterior"]["effect"])

# %% [markdown]
# ## Picture

# %%
figure, axes = plt.subplots(1, 3, figsize=(13, 3.4), layout="constrained")
field = fertility_fit["posterior"]["fertility"].mean(("chain", "draw"))
picture = axes[0].imshow(field, cmap="BrBG", vmin=-0.6, vmax=0.6)
figure.colorbar(picture, label="lb of grain", extend="both")
axes[0].set(title="Estimated fertility", xlabel="column", ylabel="row", yticks=range(0, 20, 5))
trials = {"Trial with fertility": fertility_errors, "Trial with competition": competition_errors}
for axis, (title, errors) in zip(axes[1:], trials.items(), strict=True):
    for (label, error), marker in zip(errors.items(), "xo+", strict=False):
        axis.plot(truth, error, marker, markersize=4, label=label)
    axis.axhline(0, color="grey", linewidth=0.8)
    axis.set(title=title, xlabel="true effect", ylabel="error of the estimate")
    axis.set_xticks([-0.5, 0, 0.5])
figure.legend(*axes[1].get_legend_handles_labels(), loc="outside right center")
figure.savefig("field_trials.png", bbox_inches="tight")

# %% [markdown]
# ## Answer
#
# Fertility runs in stripes down the columns. Modelling it cuts the error of the variety effects
# from 0.122 to 0.109 lb: a tenth, or about what two more plots of each variety would give. The gain
# is modest because ten random plots already average out much of the field. The formula without a
# nugget gains less, with an error of 0.118. Competition does more harm, since it biases the plot
# means. The lag model recovers $\rho = -0.30$ and cuts the error from 0.19 to 0.125.
