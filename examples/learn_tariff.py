"""Learn a tariff by the cross-entropy method, and print its gap to the exact optimum. It needs stackgrid[gym]."""

import numpy as np

import stackgrid

env = stackgrid.make_env("dso-hydrogen")
env.reset(seed=0)
rng = np.random.default_rng(0)


def reward(action):
    env.reset()
    return env.step(action)[1]


mean, spread = np.full(env.action_space.shape, 0.5), np.full(env.action_space.shape, 0.5)
for generation in range(1, 41):
    actions = np.clip(rng.normal(mean, spread, (50, len(mean))), -1, 1)
    rewards = np.array([reward(action) for action in actions])
    elite = actions[np.argsort(rewards)[-8:]]
    mean, spread = elite.mean(axis=0), 0.7 * spread + 0.3 * elite.std(axis=0)
    if generation % 10 == 0:
        print(f"Generation {generation}: best reward {rewards.max():,.2f}")

result = env.evaluate(elite[-1]).summary
check = result["verification"]
print(f"Profit {result['leader_profit']:,.2f}, exact optimum {check['exact_profit']:,.2f}, gap {check['gap']:.1%}")
