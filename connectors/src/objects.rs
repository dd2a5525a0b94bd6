//! Named blobs in a shared directory or in S3. The calls block, so they are not for an executor's own threads.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, RetryConfig};
use tokio::runtime::Handle;
use url::Url;

#[derive(Clone)]
pub struct Objects {
    store: Arc<dyn ObjectStore>,
    prefix: Path,
    executor: Handle,
}

impl Objects {
    /// `place` is `s3://BUCKET/PREFIX`, `file:///FOLDER` or a folder's path. S3 takes its settings from `AWS_*`.
    pub fn open(place: &str, executor: Handle) -> Result<Objects, String> {
        let url = place.contains("://").then(|| Url::parse(place)).transpose().map_err(|error| error.to_string())?;
        let folder = match url {
            None => place.into(),
            Some(url) if url.scheme() == "file" => {
                url.to_file_path().map_err(|()| "a folder's URL has three slashes, as in file:///srv/espial")?
            }
            Some(url) if url.scheme() == "s3" => {
                Arc::unwrap_or_clone(crate::tls::provider()).install_default().ok();
                let retry = RetryConfig { retry_timeout: Duration::from_secs(10), ..RetryConfig::default() };
                let store = AmazonS3Builder::from_env().with_url(url.as_str()).with_retry(retry).build();
                let prefix = Path::from_url_path(url.path()).map_err(|error| error.to_string())?;
                return Ok(Objects { store: Arc::new(store.map_err(|error| error.to_string())?), prefix, executor });
            }
            Some(url) => return Err(format!("`{}` is not a known scheme; use `file` or `s3`", url.scheme())),
        };
        // Snapshots hold events, which may be confidential.
        let made =
            std::os::unix::fs::DirBuilderExt::mode(std::fs::DirBuilder::new().recursive(true), 0o770).create(&folder);
        made.map_err(|error| format!("{}: {error}", folder.display()))?;
        let store = LocalFileSystem::new_with_prefix(folder).map_err(|error| error.to_string())?.with_fsync(true);
        Ok(Objects { store: Arc::new(store), prefix: Path::default(), executor })
    }

    pub fn under(&self, folder: &str) -> Objects {
        Objects { prefix: self.path(folder), ..self.clone() }
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain([name.into()]).collect()
    }

    fn wait<T>(&self, work: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
        self.executor.block_on(work).map_err(|error| match error {
            object_store::Error::NotFound { .. } => io::Error::new(ErrorKind::NotFound, error),
            error => io::Error::other(error),
        })
    }

    /// The object is there whole, and durable, or not at all.
    pub fn put(&self, name: &str, content: Vec<u8>) -> io::Result<()> {
        self.wait(self.store.put(&self.path(name), content.into())).map(drop)
    }

    pub fn get(&self, name: &str) -> io::Result<Vec<u8>> {
        self.wait(async { self.store.get(&self.path(name)).await?.bytes().await }).map(Vec::from)
    }

    /// Starts to remove the objects whose names are chosen, and does not wait.
    pub fn sweep(&self, is_chosen: impl Fn(&str) -> bool + Send + 'static) {
        let Objects { store, prefix, .. } = self.clone();
        self.executor.spawn(async move {
            let swept = async {
                let mut all: Vec<_> = store.list(Some(&prefix)).map_ok(|object| object.location).try_collect().await?;
                all.retain(move |path| path.filename().is_some_and(&is_chosen));
                for path in all {
                    match store.delete(&path).await {
                        Err(object_store::Error::NotFound { .. }) => {}
                        deleted => deleted?,
                    }
                }
                Ok::<(), object_store::Error>(())
            };
            if let Err(error) = swept.await {
                tracing::warn!("cannot remove old snapshots: {error}");
            }
        });
    }
}
