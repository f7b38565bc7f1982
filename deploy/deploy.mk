# Included by the Makefile. No target here is part of `make test`.
.PHONY: deploy-check airflow-test image-test

deploy-check: .venv-deploy/ready  ## Lint the Dockerfile; validate the Compose file and the manifests
	.venv-deploy/bin/hadolint deploy/Dockerfile
	.venv-deploy/bin/check-jsonschema --builtin-schema vendor.compose-spec deploy/compose.yaml
	.venv-deploy/bin/kubernetes-validate --strict deploy/kubernetes/job.yaml deploy/kubernetes/network-policy.yaml
	.venv-deploy/bin/python deploy/kubernetes/check_cluster.py deploy/kubernetes/cluster.yaml

airflow-test: .venv-airflow/ready .venv/demo  ## Run the DAG without a scheduler
	sh deploy/airflow/test.sh "$(CURDIR)/.venv-airflow/bin/airflow" "$(CURDIR)/$(BIN)/talglm"

# It needs root, buildah and iproute2. BASE=stand-in needs debootstrap too, and no container registry.
STAND_IN := localhost/talglm-stand-in
image-test: .venv/dev  ## Build the image, and run the commands of the Compose file and the manifests from it
	$(if $(filter stand-in,$(BASE)),sh deploy/image/stand_in.sh $(STAND_IN))
	sh deploy/image/build.sh $(BIN)/python talglm:test $(patsubst stand-in,$(STAND_IN),$(BASE))
	unshare --net --pid --mount-proc --kill-child $(BIN)/python deploy/image/check.py talglm:test

.venv-deploy/ready: deploy/requirements.txt deploy/kubernetes/requirements.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement deploy/requirements.txt
	$(@D)/bin/python -m pip install --quiet --no-deps --requirement deploy/kubernetes/requirements.txt
	touch $@

.venv-airflow/ready: deploy/airflow/requirements.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	touch $@
