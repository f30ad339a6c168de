# Two routers and three NATS servers. docs/deployment.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: stripe-router

resources:
  - router.yaml
  # Leave this out, and change NATS_PASSWORD and NATS_URL in router.yaml, to use a NATS that you already have.
  - nats.yaml

images:
  # Build the Dockerfile, push the image, and name it here.
  - name: stripe-router
    newName: registry.example.com/stripe-router
    newTag: "0.2.0"

configMapGenerator:
  # The router reloads these two by itself, so their names stay the same and a change restarts no pod.
  - name: stripe-router-routes
    files: [routes.yml]
    options: {disableNameSuffixHash: true}
  - name: stripe-router-destinations
    files: [destinations/shop.yml]
    options: {disableNameSuffixHash: true}
  - name: nats
    files: [nats.conf]
