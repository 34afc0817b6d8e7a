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
    /// Whether to ask the platform that the node runs on for keys.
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

    /// Returns the bucket settings of `node`. Each node has its own prefix, since it deletes whatever it does not
    /// refer to.
    pub fn settings(&self, node: NodeId) -> Result<S3Settings, String> {
        let variable = |name: &str| env::var(name).ok().filter(|value| !value.is_empty());
        let configured = self.access_key_id.clone().zip(self.secret_access_key.clone());
        let inherited = variable("AWS_ACCESS_KEY_ID").zip(variable("AWS_SECRET_ACCESS_KEY"));
        let token = if configured.is_some() { None } else { variable("AWS_SESSION_TOKEN") };
        let credentials = match configured.or(inherited) {
            _ if self.instance_credentials => platform_credentials(variable)?,
            Some((id, secret)) => Credentials::Keys { id, secret, token },
            None => return Err("[storage.s3] has no credentials; give it `access_key_id` and `secret_access_key`, set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or set `instance_credentials = true`".to_owned()),
        };
        Ok(S3Settings {
            endpoint: self.endpoint.clone(),
            bucket: self.bucket.clone(),
            region: self.region.clone().unwrap_or("us-east-1".to_owned()),
            prefix: format!("{}/{node}", self.prefix.trim_matches('/')),
            credentials,
        })
    }

    /// Where the chunks are. A node stores this and compares it at each start, so its form is fixed.
    pub fn location(&self) -> String {
        format!("s3://{}/{}", self.bucket, self.prefix.trim_matches('/'))
    }
}

/// The source of keys that the environment names, in the order of Amazon's own tools.
///
/// A source that is named only in part is an error. The machine's keys, in its place, could allow more than was meant.
fn platform_credentials(variable: impl Fn(&str) -> Option<String>) -> Result<Credentials, String> {
    let required = |name| {
        variable(name).ok_or(format!("`instance_credentials` needs {name} in this environment"))
    };
    Ok(if let Some(token_file) = variable("AWS_WEB_IDENTITY_TOKEN_FILE") {
        Credentials::WebIdentity {
            token_file,
            role_arn: required("AWS_ROLE_ARN")?,
            session_name: variable("AWS_ROLE_SESSION_NAME"),
            sts_endpoint: variable("AWS_ENDPOINT_URL_STS"),
        }
    } else if let Some(relative_uri) = variable("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI") {
        Credentials::Task { relative_uri }
    } else if let Some(full_uri) = variable("AWS_CONTAINER_CREDENTIALS_FULL_URI") {
        let token_file = required("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE")?;
        Credentials::Container { full_uri, token_file }
    } else {
        let endpoint = variable("AWS_EC2_METADATA_SERVICE_ENDPOINT");
        Credentials::Instance { endpoint: endpoint.map(|it| it.trim_end_matches('/').to_owned()) }
    })
}

/// Shows only the location, so that no secret gets into a log.
impl fmt::Debug for S3 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.location())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_only(set: &str) -> Result<Credentials, String> {
        platform_credentials(|name| (name == set).then(|| "value".to_owned()))
    }

    #[test]
    fn the_keys_of_the_machine_never_stand_in_for_another_source() {
        assert!(matches!(with_only("HOME"), Ok(Credentials::Instance { endpoint: None })));
        let task = with_only("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
        assert!(matches!(task, Ok(Credentials::Task { .. })));
        for (set, lacking) in [
            ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
            ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
        ] {
            assert!(with_only(set).is_err_and(|error| error.contains(lacking)));
        }
    }
}
