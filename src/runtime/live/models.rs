//! Asks the engine for its causal models.

use super::{Refusal, Runtime};
use crate::engine::ModelPicture;

impl Runtime {
    pub async fn models(&self) -> Result<Vec<ModelPicture>, Refusal> {
        self.call(|core| core.machine().engine().models()).await
    }
}
