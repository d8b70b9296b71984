# The image with a policy in it, for Kubernetes, whose secrets hold only 1 MiB. Build from deploy/etc.
FROM stopwise:0.1.0
COPY --chown=10001 policy.npz /usr/share/stopwise/policy.npz
