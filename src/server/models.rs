//! The route for causal models and their diagnoses.

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use super::{App, Problem};
use crate::engine::ModelPicture;

#[derive(Serialize, ToSchema)]
pub(super) struct Models {
    models: Vec<ModelPicture>,
}

/// Lists the causal models, each with its graph and the diagnoses that stand.
#[utoipa::path(get, path = "/v1/models", tag = "queries", operation_id = "list_models",
    responses((status = 200, description = "All of them, by name.", body = Models)))]
pub(super) async fn list(State(runtime): App) -> Result<Json<Models>, Problem> {
    Ok(Json(Models { models: runtime.single("view of models")?.models().await? }))
}
