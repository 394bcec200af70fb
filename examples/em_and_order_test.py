"""EM and the order test, step by step. Simulated data."""

import lgmm_ppl as lgmm

sim = lgmm.simulate("model1", centers=100)

# 1. The usual GLMM. Its predictions start EM, and its variance is the penalty's pilot.
one = lgmm.fit(sim.formula, sim.data, components=1)

# 2. The paper's EM climbs until its steps are small. The default goes on, by Newton steps, to the maximum itself.
plain = lgmm.fit(sim.formula, sim.data, components=2, method="paper")
two = lgmm.fit(sim.formula, sim.data, components=2)
for step, objective in list(enumerate(plain.history))[:8]:
    print(f"EM step {step}: penalized log-likelihood {objective:.3f}")
print(f"log-likelihood after {len(plain.history)} EM steps: {plain.loglik:.4f}; at the maximum: {two.loglik:.4f}")

# 3. Is one component enough? Split it in the shares tau; lambda = 0 would mean that the daughters are identical.
print(lgmm.order_test(one))

# 4. Are two enough? Now either component may split, and the null distribution is simulated from the scores.
print(lgmm.order_test(two))
