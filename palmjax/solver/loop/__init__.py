"""The loop that drives the step to a certificate: a kernel for arrays, and a policy for scalars."""
