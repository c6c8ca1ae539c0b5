"""The estimators as their formulas read: loops over subjects and times, sharing no code with the package."""

import numpy as np
import pandas as pd
from scipy import integrate, optimize
from scipy.special import expit, logit


def solve(score, size):
    found = optimize.root(score, np.zeros(size), tol=1e-13)
    assert np.abs(score(found.x)).max() < 1e-8
    return found.x


def dummies(data, names):
    return pd.get_dummies(data[names], drop_first=True).to_numpy(dtype=float)


def propensity(x, a):
    x = np.column_stack([np.ones(len(a)), x])
    return expit(x @ solve(lambda b: x.T @ (a - expit(x @ b)), x.shape[1]))


def cox(x, events, at_risk):
    """Breslow's fit, from subjects-by-times events and risk. `x` may be subjects by times by columns."""
    x = np.broadcast_to(x[:, None], (*events.shape, x.shape[1])) if x.ndim == 2 else x

    def score(b):
        total = np.zeros(len(b))
        for k in np.flatnonzero(events.any(axis=0)):
            relative = np.exp(x[:, k] @ b) * at_risk[:, k]
            total += events[:, k] @ (x[:, k] - relative @ x[:, k] / relative.sum())
        return total

    b = solve(score, x.shape[2])
    return b, events.sum(axis=0) / np.maximum((np.exp(x @ b) * at_risk).sum(axis=0), 1e-300)


def grouped_cox(x, events, at_risk):
    """The full likelihood of grouped times, maximised over every cause's coefficients and log jumps at once."""
    events = np.array(events)
    seen, size = events.any(axis=1), len(events) * x.shape[1]

    def unpack(theta):
        jumps = np.zeros(seen.shape, dtype=theta.dtype)
        jumps[seen] = np.exp(theta[size:] - 2)
        return theta[:size].reshape(len(events), -1), jumps

    def likelihood(theta):
        b, jumps = unpack(theta)
        h = np.exp(b @ x.T)[:, :, None] * jumps[:, None]
        total, failed = h.sum(axis=0), events.any(axis=0)
        chance = (1 - np.exp(-total[failed])) * (h * events).sum(axis=0)[failed] / total[failed]
        return np.log(chance).sum() - (total * at_risk)[~failed].sum()

    def score(theta):  # By complex steps, which are exact.
        return np.array([likelihood(theta + 1e-20j * step).imag * 1e20 for step in np.eye(len(theta))])

    near = optimize.minimize(lambda t: -likelihood(t), np.zeros(size + seen.sum()), jac=lambda t: -score(t)).x
    return list(zip(*unpack(near + solve(lambda step: score(near + step), len(near)))))


def counting(time, event):
    times = np.unique(time)
    at_risk = time[:, None] >= times
    events = {j: ((time[:, None] == times) & (event[:, None] == j)).astype(float) for j in np.unique(event)}
    return times, at_risk, events


def uncensored(x, a, time, event, grouped=False):
    """G(s-) under either treatment, as subjects by times."""
    times, at_risk, events = counting(time, event)
    failed = sum(part for j, part in events.items() if j)
    design, dropouts, exposed = np.column_stack([a, x]), events[0] * (times < times[-1]), at_risk * (1 - failed)
    b, jumps = grouped_cox(design, [dropouts], exposed)[0] if grouped else cox(design, dropouts, exposed)
    increments = [np.outer(np.exp(arm * b[0] + x @ b[1:]), jumps) for arm in (0, 1)]
    steps = [np.exp(-one) if grouped else 1 - one for one in increments]
    return [np.column_stack([np.ones(len(a)), np.cumprod(np.maximum(step, 0), axis=1)[:, :-1]]) for step in steps]


def incidence(data, covariates, cause, horizon, time_lost, grouped=False):
    """Uncentred values of each method, as subjects by arms."""
    time, event, a, x = *(data[name].to_numpy() for name in ("time", "event", "a")), dummies(data, covariates)
    times, at_risk, events = counting(time, event)
    models = {j: cox(np.column_stack([a, x]), part, at_risk) for j, part in events.items() if j}
    if grouped:
        models = dict(zip(models, grouped_cox(np.column_stack([a, x]), [events[j] for j in models], at_risk)))
    pi, staying = propensity(x, a), uncensored(x, a, time, event, grouped)
    values = {method: np.zeros((len(a), 2)) for method in ("aipw", "g_formula", "ipw")}
    for i in range(len(a)):
        for arm in (0, 1):
            weight, value, correction = (a[i] == arm) / (pi[i] if arm else 1 - pi[i]), 0.0, 0.0
            for k in np.flatnonzero(times <= horizon)[::-1]:
                h = {j: np.exp(arm * b[0] + x[i] @ b[1:]) * jumps[k] for j, (b, jumps) in models.items()}
                total = sum(h.values())
                scale = (1 - np.exp(-total)) / total if grouped and total else 1 / max(total, 1)
                h = {j: one * scale for j, one in h.items()}
                residual = {j: events[j][i, k] - at_risk[i, k] * h[j] for j in h}
                payoff = horizon - times[k] if time_lost else 1
                if at_risk[i, k] and weight:
                    correction += (payoff * residual[cause] - value * sum(residual.values())) / staying[arm][i, k]
                    values["ipw"][i, arm] += weight * payoff * events[cause][i, k] / staying[arm][i, k]
                value = payoff * h[cause] + (1 - sum(h.values())) * value
            values["g_formula"][i, arm], values["aipw"][i, arm] = value, value + weight * correction
    return values


def aalen_johansen(time, event, cause, horizon):
    alive, risk = 1.0, 0.0
    for s in np.unique(time[time <= horizon]):
        risk += alive * ((time == s) & (event == cause)).sum() / (time >= s).sum()
        alive *= 1 - ((time == s) & (event > 0)).sum() / (time >= s).sum()
    return risk


def lin_ying(x, time, failed):
    """The coefficients, and the usual sandwich."""
    gram, target, meat, before = 0, 0, 0, 0
    for s in np.unique(time):
        centred = (x - x[time >= s].mean(axis=0)) * (time >= s)[:, None]
        now = centred[(time == s) & failed]
        gram, target, meat, before = (
            gram + (s - before) * centred.T @ centred,
            target + now.sum(axis=0),
            meat + now.T @ now,
            s,
        )
    inverse = np.linalg.inv(gram)
    return inverse @ target, inverse @ meat @ inverse


def hazard_difference(data, covariates, method, with_censoring, increments=None):
    """The betas and their sandwich errors. `increments[j]`, subjects by times, replaces the additive model."""
    time, event, a, x = *(data[name].to_numpy() for name in ("time", "event", "a")), dummies(data, covariates)
    times, at_risk, events = counting(time, event)
    causes, pi = [j for j in events if j], propensity(x, a)
    staying = uncensored(x, a, time, event, grouped=True) if with_censoring else [np.ones(at_risk.shape)] * 2
    excess = {j: x @ lin_ying(np.column_stack([a, x]), time, event == j)[0][1:] * (increments is None) for j in causes}

    def terms(beta):
        residuals, slope = np.zeros((len(a), len(causes))), 0.0
        for k, (before, s) in enumerate(zip(np.append(0, times), times)):
            y, w, v = at_risk[:, k], a * (1 - pi) / staying[1][:, k], (1 - a) * pi / staying[0][:, k]

            def centred(t, y=y, w=w, v=v, k=k):
                f = {
                    "balanced": lambda: w * (v @ y) / (w @ y) - v,
                    "orthogonal": lambda: w * np.exp(beta.sum() * t) - v,
                    "risk_set": lambda: (
                        a - expit(logit(pi) - beta.sum() * t + np.log(staying[1][:, k] / staying[0][:, k]))
                    ),
                }[method]()
                return (f - f @ y / y.sum()) * y

            area, base = (
                integrate.quad_vec(centred, before, s, epsabs=1e-12)[0],
                y * (w if method == "balanced" else 1),
            )
            slope += area @ a
            for place, j in enumerate(causes):
                jump = events[j][:, k] - (0 if increments is None else increments[j][:, k])
                drift = beta[place] * a + excess[j]
                residuals[:, place] += centred(s) * (jump - base @ jump / base.sum()) - area * (
                    drift - base @ drift / base.sum()
                )
        return residuals, slope

    beta = solve(lambda b: terms(b)[0].sum(axis=0), len(causes))
    residuals, slope = terms(beta)
    return beta, np.sqrt((residuals**2).sum(axis=0)) / slope


def recurrent_counting(data):
    times = np.unique(data["time"])
    events = pd.crosstab(data["id"], data["time"], data["event"], aggfunc="sum").fillna(0).to_numpy()
    deaths = pd.crosstab(data["id"], data["time"], data["death"], aggfunc="sum").fillna(0).to_numpy()
    return times, data.groupby("id")["time"].max().to_numpy()[:, None] >= times, events, deaths


def mean_count(times, at_risk, events, horizon, deaths=None):
    alive, mean = 1.0, 0.0
    for k in np.flatnonzero((times <= horizon) & at_risk.any(axis=0)):
        mean += alive * events[:, k].sum() / at_risk[:, k].sum()
        alive *= 1 - (0 if deaths is None else deaths[:, k].sum() / at_risk[:, k].sum())
    return mean


def leave_one_out(times, at_risk, events, horizon):
    n, whole = len(events), mean_count(times, at_risk, events, horizon)
    without = [mean_count(times, np.delete(at_risk, i, 0), np.delete(events, i, 0), horizon) for i in range(n)]
    return n * whole - (n - 1) * np.array(without)


def treatment_timing(data, horizon, modelled=True):
    """psi for the effect 1 + start, with working terms (1, u, level), on the grid of all start times."""
    subjects = data.groupby("id").first()
    started, end, y = (
        subjects["started"].fillna(np.inf).to_numpy(),
        subjects["end"].to_numpy(),
        subjects["y"].fillna(0).to_numpy(),
    )

    def level_at(times):
        each = [rows[["time", "level"]].to_numpy().T for _, rows in data.groupby("id")]
        return np.array([[level[seen <= u][-1] for u in times] for seen, level in each])

    drops = np.unique(end[end < horizon])
    x = np.stack([level_at(drops), started[:, None] <= drops], axis=-1)
    b, jumps = cox(x, (end[:, None] == drops).astype(float), end[:, None] >= drops)
    w = (end >= horizon) / np.prod(1 - np.exp(x @ b) * jumps, axis=1)

    times = np.unique(started[started < horizon])
    level, starts = level_at(times), (started[:, None] == times).astype(float)
    at_risk = np.minimum(started, end)[:, None] >= times
    alpha, jumps = cox(level[..., None], starts, at_risk)
    martingale = starts - at_risk * np.exp(level * alpha) * jumps
    effect = np.column_stack([horizon - times, times * (horizon - times)])
    responses = np.column_stack([y, starts @ effect])
    i, k = np.nonzero(at_risk)
    terms, root = np.column_stack([np.ones(len(i)), times[k], level[i, k]]), np.sqrt(w[i])[:, None]
    fitted = terms @ np.linalg.lstsq(terms * root, responses[i] * root)[0]
    sums = ((effect[k] - fitted[:, 1:]) * (w[i] * martingale[i, k])[:, None]).T @ (responses[i] - modelled * fitted)
    return np.linalg.solve(sums[:, 1:], sums[:, 0])
