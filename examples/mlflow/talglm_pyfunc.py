"""Any talglm model as an MLflow pyfunc. MLflow stores this file beside the model's JSON, and no pickle."""

import mlflow

import talglm


class TalglmModel(mlflow.pyfunc.PythonModel):
    def load_context(self, context):
        self.model = talglm.load(context.artifacts["model"])

    def predict(self, context, model_input, params=None):
        """Return the model's predictions for a data frame. `params` are options of `Model.predict`."""
        return self.model.predict(model_input, **(params or {})).to_numpy()


mlflow.models.set_model(TalglmModel())
