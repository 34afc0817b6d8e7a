//! `[storage.s3]`.

use std::{env, fmt};

use pawl_storage::{
    backend::{Credentials, S3Settings},
    model::NodeId,
};
use serde::Deserialize;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct S3 {
    endpoint: String,
    bucket: String,
    region: Option<String>,
    #[serde(default)]
    prefix: String,
    access_key_id: Option<String>,
    secret_access_key: Option<String>,
    /// Whether to ask the machine's metadata service for keys.
    #[serde(default)]
    instance_credentials: bool,
}

impl S3 {
    pub fn check(&self) -> Result<(), String> {
        if !["http://", "https://"].iter().any(|scheme| self.endpoint.starts_with(scheme)) {
            Err("`storage.s3.endpoint` must begin with https:// or http://".to_owned())
        } else if self.access_key_id.is_some() != self.secret_access_key.is_some() {
            Err("[storage.s3] needs both `access_key_id` and `secret_access_key`, or neither"
                .to_owned())
        } else if self.access_key_id.is_some() && self.instance_credentials {
            Err("[storage.s3] has keys and `instance_credentials`; choose one".to_owned())
        } else {
            Ok(())
        }
    }

    /// Each node has a prefix of its own, since it deletes whatever it does not refer to.
    pub fn settings(&self, node: NodeId) -> Result<S3Settings, String> {
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        let written =
            self.access_key_id.clone().zip(self.secret_access_key.clone()).map(|keys| (keys, None));
        let inherited = || {
            Some((
                variable("AWS_ACCESS_KEY_ID").zip(variable("AWS_SECRET_ACCESS_KEY"))?,
                variable("AWS_SESSION_TOKEN"),
            ))
        };
        let credentials = match written.or_else(inherited) {
            _ if self.instance_credentials => Credentials::Instance,
            Some(((id, secret), token)) => Credentials::Keys { id, secret, token },
            None => return Err("[storage.s3] has no credentials; give it `access_key_id` and `secret_access_key`, set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or set `instance_credentials = true`".to_owned()),
        };
        let (endpoint, bucket) = (self.endpoint.clone(), self.bucket.clone());
        let region = self.region.clone().unwrap_or("us-east-1".to_owned());
        Ok(S3Settings {
            endpoint,
            bucket,
            region,
            prefix: format!("{}/{node}", self.prefix.trim_matches('/')),
            credentials,
        })
    }

    /// Where the chunks are. A node stores this and compares it at each start, so its form is fixed.
    pub fn location(&self) -> String {
        format!("s3://{}/{}", self.bucket, self.prefix.trim_matches('/'))
    }
}

/// It shows no secret.
impl fmt::Debug for S3 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.location())
    }
}
